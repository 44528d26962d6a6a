"""What a fitted estimator looks like in a notebook. Nothing here runs JAX."""

import html
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import get_config

from jmcm.estimator.state import State
from jmcm.io.frames import k_in_words

_MOST_LISTED = 10
_LEFT = 'style="text-align:left"'


class Display(State):
    @property
    def _repr_html_(self) -> Callable[[], str]:
        diagram = super()._repr_html_  # It is missing if scikit-learn is set to show text.
        return self._summary_html if self.__sklearn_is_fitted__() else diagram

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        if not self.__sklearn_is_fitted__() or get_config()["display"] != "diagram":
            return super()._repr_mimebundle_(**options)
        return {"text/plain": repr(self), "text/html": self._summary_html()}

    def _summary_html(self) -> str:
        fitted = self._state
        numbers, names = np.sort(fitted.founded(None)), fitted.names(None)
        sizes, total = fitted.cluster_sizes(None), fitted.mode_sizes.sum()
        largest = numbers[np.argsort(-sizes[numbers], kind="stable")]
        rows = [
            f"<tr><td {_LEFT}>{number} {html.escape(names.get(number, ''))}</td>"
            f"<td>{_amount(sizes[number])}</td><td>{sizes[number] / total:.1%}</td><td {_LEFT}>"
            f'<div style="height:.7em;width:{8 * sizes[number] / sizes.max():.2f}em;'
            'background:#0072B2"></div></td></tr>'
            for number in largest[:_MOST_LISTED]
        ]
        if more := len(largest) - len(rows):
            rows.append(f'<tr><td colspan="4" {_LEFT}>and {more:,} more: see summary()</td></tr>')
        facts = [
            f"Fitted on {_amount(total)} rows × {fitted.n_features:,} columns.",
            k_in_words(fitted),
        ]
        if noise := np.nansum(fitted.noise_weights):
            facts.append(f"{noise / total:.1%} of the rows are noise.")
        if not fitted.converged:
            facts.append("<b>The fit or its searches did not converge.</b>")
        return (
            f'<div style="max-width:44em"><code>{html.escape(repr(self))}</code>'
            f"<p>{' '.join(facts)}</p><table><tr><th {_LEFT}>cluster</th><th>size</th>"
            f"<th>share</th><th></th></tr>{''.join(rows)}</table></div>"
        )


def _amount(weight: float) -> str:
    return f"{weight:,.0f}" if weight >= 100 else f"{weight:.3g}"

// The user's text reaches the page only as text nodes. Plotly, which reads markup, gets numbers.
"use strict";

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const plot = byId("plot");
const MOST_LISTED = 200, MOST_FOUND = 10, MOST_NAMES = 80, LONGEST_NAME = 28;
const hasWebGL = Boolean(document.createElement("canvas").getContext("webgl"));
const state = { level: null, clusters: null, chosen: null, query: "" };
let searchable = null;

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function button(action, ...children) {
  return Object.assign(element("button", ...children), { onclick: action });
}

const counted = (count, noun) =>
  `${count.toLocaleString("en", { maximumFractionDigits: count < 10 ? 2 : 0 })} ${noun}${count === 1 ? "" : "s"}`;
const clusterOf = (row) => state.clusters.get(state.level.modeClusters[data.modes[row]]);
const titleOf = (cluster) => (cluster ? `${cluster.number} ${cluster.name}`.trim() : "noise");
const colourOf = (cluster) => data.palette.at(cluster ? cluster.shade : -1);

function heading(cluster) {
  const dot = element("i");
  dot.style.background = colourOf(cluster);
  return [dot, titleOf(cluster)];
}

function textOf(row) {
  return data.texts.flatMap((column, at) => {
    const title = data.titles[at] ? [element("small", data.titles[at]), " "] : [];
    return column[row] ? [element("div", ...title, column[row])] : [];
  });
}

function matches() {
  if (!state.query) return null;
  searchable ??= data.x.map((_, row) => data.texts.map((column) => column[row]).join("\n").toLowerCase());
  const named = new Set(state.level.clusters.filter((c) => c.name.toLowerCase().includes(state.query)));
  return searchable.map((text, row) => text.includes(state.query) || named.has(clusterOf(row)));
}

// A trace of one colour draws far faster than one with a colour for each point.
function traces(found) {
  const groups = new Map([["#e3e3e3", []], [colourOf(null), []]]);
  for (let row = 0; row < data.x.length; row++) {
    const cluster = clusterOf(row);
    const lit = (!found || found[row]) && (!state.chosen || cluster === state.chosen);
    const colour = lit ? colourOf(cluster) : "#e3e3e3";
    (groups.get(colour) ?? groups.set(colour, []).get(colour)).push(row);
  }
  const nLit = data.x.length - groups.get("#e3e3e3").length;
  const sizeFor = (count) => Math.min(8, Math.max(2.5, 300 / Math.sqrt(count)));
  return [...groups].filter(([, rows]) => rows.length).map(([color, rows]) => ({
    type: hasWebGL ? "scattergl" : "scatter",
    mode: "markers",
    hoverinfo: "none",
    x: Float32Array.from(rows, (row) => data.x[row]),
    y: Float32Array.from(rows, (row) => data.y[row]),
    customdata: Int32Array.from(rows),
    marker: { color, size: sizeFor(color === "#e3e3e3" ? data.x.length : nLit) },
  }));
}

function toPixels(x, y) {
  const [[left, right], [bottom, top]] = [plot.layout.xaxis.range, plot.layout.yaxis.range];
  return [(x - left) / (right - left) * plot.clientWidth, (top - y) / (top - bottom) * plot.clientHeight];
}

// The larger clusters are named first. Zooming in makes room for the others.
function writeNames() {
  const names = byId("names"), taken = [];
  names.replaceChildren();
  for (const cluster of state.chosen ? [state.chosen] : state.level.clusters) {
    const [x, y] = toPixels(...cluster.middle);
    const covered = taken.some((box) => box.left < x && x < box.right && box.top < y + 12 && y + 12 < box.bottom);
    if (covered || x < 0 || y < 0 || x > plot.clientWidth || y > plot.clientHeight) continue;
    const title = [...titleOf(cluster)];
    const name = element("span", title.slice(0, LONGEST_NAME).join("") + (title.length > LONGEST_NAME ? "…" : ""));
    Object.assign(name.style, { left: `${x}px`, top: `${y + 4}px`, translate: "-50%", borderColor: colourOf(cluster) });
    names.append(name);
    const own = name.getBoundingClientRect();
    if (taken.some((box) => own.left < box.right && box.left < own.right && own.top < box.bottom && box.top < own.bottom)) name.remove();
    else if (taken.push(own) === MOST_NAMES) break;
  }
}

function showTip(row) {
  const tip = byId("tip"), [x, y] = toPixels(data.x[row], data.y[row]);
  const [width, height] = [plot.clientWidth, plot.clientHeight];
  tip.replaceChildren(element("h2", ...heading(clusterOf(row))), ...textOf(row));
  tip.style.left = `${Math.max(0, x < width / 2 ? x + 10 : Math.min(x, width) - 10 - tip.offsetWidth)}px`;
  tip.style.top = `${Math.max(0, Math.min(y + 10, height - tip.offsetHeight))}px`;
}

const hideTip = () => byId("tip").replaceChildren();
const listedRow = (row) => button(() => showTip(row), ...textOf(row));

function details(cluster) {
  const part = (title, ...items) => (items.some(Boolean) ? [element("h3", title), ...items] : []);
  const differs = Math.abs(cluster.size - cluster.sizeInFit) > 1e-3 * cluster.size;
  const size = `${counted(cluster.size, "row")}, ${(100 * cluster.share).toPrecision(3)}%`;
  const apart = [cluster.words && `the words ${cluster.words}`, cluster.columns].filter(Boolean);
  return [
    element("h2", ...heading(cluster)),
    element("p", size + (differs ? `; ${counted(cluster.sizeInFit, "row")} in the fit` : "")),
    ...part("Set apart by", element("p", apart.join("; ") || "no one column")),
    ...part("Exemplars", ...cluster.exemplars.map(listedRow)),
    button(() => choose(null), element("small", "Show all the clusters")),
  ];
}

function listClusters(found) {
  const holding = found && new Set(found.map(clusterOf));
  const clusters = state.level.clusters.filter((cluster) => !holding || holding.has(cluster));
  const listed = clusters.slice(0, MOST_LISTED).map((cluster) => {
    const hint = cluster.name || !cluster.words ? "" : ` ${cluster.words.split(", ", 3).join(", ")}`;
    const made = button(() => choose(cluster), element("small", counted(cluster.size, "row")), ...heading(cluster), hint);
    made.setAttribute("aria-pressed", cluster === state.chosen);
    return made;
  });
  const more = clusters.length - listed.length;
  byId("clusters").replaceChildren(...listed, more ? element("small", `and ${counted(more, "smaller one")}`) : "");
}

async function draw() {
  const marks = matches();
  const found = marks && [...marks.keys()].filter((row) => marks[row] && (!state.chosen || clusterOf(row) === state.chosen));
  byId("count").textContent = counted(state.level.k, "cluster");
  byId("found").replaceChildren(
    ...(found ? [element("h2", `${counted(found.length, "row")} found`), ...found.slice(0, MOST_FOUND).map(listedRow)] : []),
  );
  byId("details").replaceChildren(...(state.chosen ? details(state.chosen) : []));
  listClusters(found);
  hideTip();
  const layout = plot.layout ?? {
    margin: { l: 0, r: 0, t: 0, b: 0 },
    xaxis: { visible: false, range: data.limits[0] },
    yaxis: { visible: false, range: data.limits[1], scaleanchor: "x" },
    dragmode: "pan",
    hovermode: "closest",
    showlegend: false,
  };
  const modeBarButtons = [["zoomIn2d", "zoomOut2d", "resetScale2d"]];
  await Plotly.react(plot, traces(marks), layout, { scrollZoom: true, responsive: true, displaylogo: false, modeBarButtons });
  writeNames();
}

function choose(cluster) {
  state.chosen = cluster === state.chosen ? null : cluster;
  draw();
  byId("details").scrollIntoView({ block: "nearest" });
}

function setLevel(at) {
  state.level = data.levels[at];
  state.clusters = new Map(state.level.clusters.map((cluster) => [cluster.number, cluster]));
  state.chosen = null;
  return draw();
}

// Typing and sliding outrun drawing, so only the last of a burst is drawn.
function settled(action) {
  let timer;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(action, 80);
  };
}

byId("notice").textContent = data.notice;
Object.assign(byId("level"), { max: data.levels.length - 1, value: data.firstLevel });
byId("level").oninput = settled(() => setLevel(byId("level").valueAsNumber));
byId("search").oninput = settled(() => {
  state.query = byId("search").value.trim().toLowerCase();
  draw();
});
setLevel(data.firstLevel).then(() => {
  plot.on("plotly_hover", (event) => showTip(event.points[0].customdata));
  plot.on("plotly_unhover", hideTip);
  plot.on("plotly_click", (event) => choose(clusterOf(event.points[0].customdata) ?? null));
  plot.on("plotly_relayouting", () => (byId("names").replaceChildren(), hideTip()));
  plot.on("plotly_relayout", writeNames);
});

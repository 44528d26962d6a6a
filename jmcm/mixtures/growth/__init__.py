"""Adding and splitting components where all the rows, and not only the summary, ask for them."""

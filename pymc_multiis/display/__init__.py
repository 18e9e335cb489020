"""Tables and figures of finished results.

The analyses return xarray objects, and this folder turns those into what a person reads.

- `summary` is the entry to every table, and holds the tables of a sweep.
- `results` holds the tables of all other results, and recognises which result was given.
- `rounding` shows each estimate to the digits that its Monte Carlo standard error supports.
- `view` reads a sweep as flat arrays, for tables and figures alike.
- `plots`, `forest`, `posteriors`, `tornado` and `robustness` hold the figures.
- `document` writes the report.
- `chart` lays a sweep's grid out as curves, maps or scatters.
- `drawing` holds the panels, legends and markers that all figures share.
"""

"""Fits and runs: reading them from any container, and checking them against their model.

A *run* is a fit at one value of the hyperparameters, and the *skeleton* is the set of the runs'
values. Every analysis starts here, and reweights the draws that this folder hands over.

- `runs` holds `Runs`, and reads and writes the tree in which runs are stored.
- `opening` pairs runs, or an ordinary fit, with their density at the start of an analysis.
- `combine` makes runs from fits that the user already has.
- `fits` reads one fit from any container, and aligns its labels with those of other fits.
- `tables` reads draws from DataFrames and CSV files, and `columns` says what each column is.
- `adopt` recovers what a model needs and a fit did not store.
- `checks` verifies that fits come from the stated model and points.
"""

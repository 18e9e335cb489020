"""The report: finished results, as a document for a reviewer.

- `results` holds what was computed, and judges each conclusion by its Monte Carlo error.
- `findings` says what follows from it, in sentences.
- `sections` lays out the tables and figures, with what is `unanswered`, and the `methods`.
- `blocks` holds the parts of a document, as plain text.
- `rendering` escapes those for each format, fills the `templates`, and saves the files.
"""

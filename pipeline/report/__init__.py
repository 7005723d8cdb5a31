"""The presentation of a study's analysis as tables, figures, sentences and HTML pages.

Start with `run_summary`, which builds the text that `drapsweep run` prints, and `conclusion`, which ends that text.
Then read `folder`, which writes the report's files, and `sections`, which decides what the report contains. `findings`
and `verdict_sentences` write the sentences, `tables` and `figures` make the rest, and `page` renders HTML.
"""

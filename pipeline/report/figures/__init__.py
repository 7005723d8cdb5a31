"""The figures of a report, drawn with Matplotlib.

Start with `style`, which sets how all figures look and saves them. `lines` chooses the methods and conditions that a
figure shows, and `scales` turns a swept key into an axis. Each of the other modules draws the figures on one topic, and
`trials` is a good first example.
"""

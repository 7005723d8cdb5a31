"""The figures of a report. `style` says how they all look."""

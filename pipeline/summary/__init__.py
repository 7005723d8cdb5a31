"""From runs to statistics, and from statistics to tables. docs/statistics.md gives the methods."""

"""From overrides and study files to a validated sweep."""

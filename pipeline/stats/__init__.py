"""Statistical tests and estimates on plain arrays, with no knowledge of studies or datasets.

Start with `descriptive` (means, quantiles and confidence intervals) and `paired` (tests of two methods that ran on the
same image stacks). `comparison` combines the paired tests into verdicts on which method is best. `betting` has the
sequential forms of the tests, and `variance` splits a variance among the swept keys. `limits` finds where a success
rate passes a share, and `root_mean_square` has the intervals of an error budget.

docs/methods/verdicts.md defines the tests and the verdicts.
"""

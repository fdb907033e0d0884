# The settings of the commands that restore files.
defaults:
  - method: progressive_bayes
  - aggregation: null  # The method's own.
  - device: auto
  - _self_

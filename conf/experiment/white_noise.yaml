title: White noise, with sigma given
settings: seeding=position
only: []  # Rows to keep; empty means all.
columns:
  "fast": "method.quality=fast"
  "balanced": "method.quality=balanced"
  "best": "method.quality=best"
  "NLBayes": "method=nl_bayes"
rows:
  - {label: "Set12, sigma 5", settings: "data.folder=set12 task.sigma=5"}
  - {label: "Set12, sigma 15", settings: "data.folder=set12 task.sigma=15"}
  - {label: "Set12, sigma 25", settings: "data.folder=set12 task.sigma=25"}
  - {label: "Set12, sigma 50", settings: "data.folder=set12 task.sigma=50"}
  - {label: "Set12, sigma 75", settings: "data.folder=set12 task.sigma=75"}
  - {label: "BSD68, sigma 15", settings: "data.folder=bsd68 task.sigma=15"}
  - {label: "BSD68, sigma 25", settings: "data.folder=bsd68 task.sigma=25"}
  - {label: "BSD68, sigma 50", settings: "data.folder=bsd68 task.sigma=50"}
  - {label: "CBSD68, sigma 15", settings: "data.folder=cbsd68 task.sigma=15"}
  - {label: "CBSD68, sigma 25", settings: "data.folder=cbsd68 task.sigma=25"}
  - {label: "CBSD68, sigma 50", settings: "data.folder=cbsd68 task.sigma=50"}

title: White noise on Set12, with sigma given and estimated
settings: data.folder=set12 seeding=position
only: []  # Rows to keep; empty means all.
columns:
  "given": ""
  "estimated": "task.blind=true"
rows:
  - {label: "sigma 5", settings: "task.sigma=5"}
  - {label: "sigma 15", settings: "task.sigma=15"}
  - {label: "sigma 25", settings: "task.sigma=25"}
  - {label: "sigma 50", settings: "task.sigma=50"}
  - {label: "sigma 75", settings: "task.sigma=75"}

title: Zoom and demosaicking
settings: seeding=position
only: []  # Rows to keep; empty means all.
columns:
  "balanced": ""
  "first guess": "method=first_guess"
rows:
  - {label: "zoom by 2, Set12", settings: "task=upscale data.folder=set12"}
  - {label: "demosaicking, CBSD68", settings: "task=demosaic data.folder=cbsd68"}

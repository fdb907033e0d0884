title: A blurred and a noisy capture, on Set12
settings: task=fuse data.folder=set12 data.crop=256 seeding=position
only: []  # Rows to keep; empty means all.
columns:
  "blurred": "task.use=[blurred]"
  "noisy": "task.use=[noisy]"
  "both": "task.use=[blurred,noisy]"
rows:
  - {label: Gaussian, settings: ""}
  - {label: "Gaussian, PLE", settings: "method=ple"}
  - {label: camera shake, settings: "task.blur=${data.root}/kernels/levin1.txt"}
  - {label: "camera shake, PLE", settings: "method=ple task.blur=${data.root}/kernels/levin1.txt"}

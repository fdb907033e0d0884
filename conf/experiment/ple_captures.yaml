title: "Multi-image PLE: a blurred and a noisy capture (the paper uses another picture)"
settings: data.grey=true method=ple task=fuse
only: []  # Pictures to keep; empty means all.
columns:
  "blurred": "task.use=[blurred]"
  "noisy": "task.use=[noisy]"
  "both": "task.use=[blurred,noisy]"
rows:
  - {picture: lena, published: [31.38, 33.45, 35.75]}

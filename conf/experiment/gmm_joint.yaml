title: "Gaussian mixtures, Table 3: inpainting with noise"
settings: data.grey=true method=gmm task=inpaint
only: []  # Pictures to keep; empty means all.
columns:
  "80% kept": "task.missing=0.2"
  "50% kept": "task.missing=0.5"
  "20% kept": "task.missing=0.8"
rows:
  - {picture: barbara256, label: "sigma 5", settings: "task.sigma=5", published: [37.25, 34.02, 28.04]}
  - {picture: barbara256, label: "sigma 15", settings: "task.sigma=15", published: [31.79, 29.14, 25.52]}
  - {picture: barbara256, label: "sigma 25", settings: "task.sigma=25", published: [29.05, 26.61, 23.74]}

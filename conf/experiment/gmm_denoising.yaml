title: "Gaussian mixtures, Table 1: denoising"
settings: data.grey=true method=gmm
only: []  # Pictures to keep; empty means all.
columns:
  "sigma 5": "task.sigma=5"
  "sigma 10": "task.sigma=10"
  "sigma 15": "task.sigma=15"
  "sigma 20": "task.sigma=20"
  "sigma 25": "task.sigma=25"
  "sigma 30": "task.sigma=30"
rows:
  - {picture: lena, published: [38.86, 35.88, 34.11, 32.84, 31.82, 31.00]}
  - {picture: cameraman, published: [38.58, 34.49, 32.21, 30.70, 29.58, 28.66]}
  - {picture: house, published: [39.94, 36.62, 34.69, 33.46, 32.49, 31.66]}

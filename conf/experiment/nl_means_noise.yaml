title: "Adaptive NL-means: noise levels"
settings: data.grey=true method=adaptive_nl_means
only: []  # Pictures to keep; empty means all.
columns:
  "sigma 5": "task.sigma=5"
  "sigma 10": "task.sigma=10"
  "sigma 15": "task.sigma=15"
  "sigma 20": "task.sigma=20"
  "sigma 25": "task.sigma=25"
  "sigma 50": "task.sigma=50"
  "sigma 75": "task.sigma=75"
  "sigma 100": "task.sigma=100"
rows:
  - {picture: lena, published: [37.91, 35.18, 33.70, 32.64, 31.73, 28.38, 25.51, 23.32]}
  - {picture: barbara, published: [37.12, 33.79, 31.80, 30.37, 29.24, 24.09, 22.10, 20.64]}
  - {picture: boat, published: [36.14, 33.09, 31.44, 30.12, 29.20, 25.93, 23.69, 21.78]}
  - {picture: house, published: [37.62, 35.26, 34.08, 32.90, 32.22, 28.67, 25.49, 23.08]}
  - {picture: peppers, published: [37.34, 34.07, 32.13, 30.59, 29.73, 25.29, 22.31, 20.51]}

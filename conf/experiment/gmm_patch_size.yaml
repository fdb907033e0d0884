title: "Gaussian mixtures, Figure 1: patch size and components (the paper prints no figures)"
settings: data.grey=true method=gmm
only: []  # Pictures to keep; empty means all.
columns:
  "patch 3": "method.patch_size=3"
  "patch 5": "method.patch_size=5"
  "patch 7": "method.patch_size=7"
  "patch 9": "method.patch_size=9"
  "patch 12": "method.patch_size=12"
rows:
  - {picture: cameraman, label: "sigma 5, 10 components", settings: "task.sigma=5 method.components=10"}
  - {picture: cameraman, label: "sigma 5, 30 components", settings: "task.sigma=5 method.components=30"}
  - {picture: cameraman, label: "sigma 5, 50 components", settings: "task.sigma=5 method.components=50"}
  - {picture: cameraman, label: "sigma 30, 10 components", settings: "task.sigma=30 method.components=10"}
  - {picture: cameraman, label: "sigma 30, 30 components", settings: "task.sigma=30 method.components=30"}
  - {picture: cameraman, label: "sigma 30, 50 components", settings: "task.sigma=30 method.components=50"}
  - {picture: lena, label: "sigma 30", settings: "task.sigma=30"}
  - {picture: house, label: "sigma 30", settings: "task.sigma=30"}

title: "Adaptive NL-means: patch sizes at sigma 20"
settings: data.grey=true method=adaptive_nl_means task.sigma=20
only: []  # Pictures to keep; empty means all.
columns:
  "patch 3": "method.patch_size=3"
  "patch 5": "method.patch_size=5"
  "patch 7": "method.patch_size=7"
  "patch 9": "method.patch_size=9"
rows:
  - {picture: lena, published: [32.13, 32.52, 32.63, 32.64]}
  - {picture: barbara, published: [28.97, 29.97, 30.27, 30.37]}
  - {picture: boat, published: [29.86, 30.15, 30.17, 30.12]}
  - {picture: house, published: [32.69, 33.05, 33.03, 32.90]}
  - {picture: peppers, published: [30.86, 30.98, 30.80, 30.59]}

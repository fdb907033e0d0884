title: "Hyperprior estimator, Table I: denoising"
settings: data.grey=true
only: []  # Pictures to keep; empty means all.
columns:
  "variance 10": "task.sigma=3.1623"
  "variance 30": "task.sigma=5.4772"
  "variance 50": "task.sigma=7.0711"
  "variance 80": "task.sigma=8.9443"
rows:
  - {picture: barbara, label: "HBE", settings: "method=hbe", published: [41.26, 38.40, 37.13, 35.96]}
  - {picture: boat, label: "HBE", settings: "method=hbe", published: [40.05, 36.71, 35.41, 34.30]}
  - {picture: barbara, label: "NL-Bayes", settings: "method=nl_bayes", published: [41.20, 38.26, 36.94, 35.73]}
  - {picture: boat, label: "NL-Bayes", settings: "method=nl_bayes", published: [39.99, 36.76, 35.46, 34.33]}

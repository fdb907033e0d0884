title: "Hyperprior estimator, Table I: missing pixels"
settings: data.grey=true task=inpaint
only: []  # Pictures to keep; empty means all.
columns:
  "50% missing": "task.missing=0.5"
  "70% missing": "task.missing=0.7"
  "90% missing": "task.missing=0.9"
  "70%, variance 10": "task.missing=0.7 task.sigma=3.1623"
  "90%, variance 10": "task.missing=0.9 task.sigma=3.1623"
rows:
  - {picture: barbara, label: "HBE", settings: "method=hbe", published: [39.11, 34.69, 24.86, 33.34, 24.57]}
  - {picture: boat, label: "HBE", settings: "method=hbe", published: [34.92, 31.37, 25.96, 30.61, 25.78]}
  - {picture: barbara, label: "PLE", settings: "method=ple", published: [36.93, 32.50, 23.62, 31.99, 23.53]}
  - {picture: boat, label: "PLE", settings: "method=ple", published: [34.32, 30.74, 25.35, 30.41, 25.45]}
  - {picture: barbara, label: "first guess", settings: "method=first_guess"}
  - {picture: boat, label: "first guess", settings: "method=first_guess"}

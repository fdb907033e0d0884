title: "Hyperprior estimator, Table II: HDR (published: the mean for another scene, on linear irradiance)"
settings: data.grey=true task=hdr task.stops=null data.crop=384
only: []  # Pictures to keep; empty means all.
columns:
  "HBE": "method=hbe"
  "PLE": "method=ple"
  "first guess": "method=first_guess"
rows:
  - {picture: desk, label: "random", settings: "task.random=true", published: [32.91, 31.40, null]}
  - {picture: desk, label: "regular", settings: "task.random=false"}
  - {picture: mttamwest, label: "random", settings: "task.random=true", published: [32.91, 31.40, null]}
  - {picture: mttamwest, label: "regular", settings: "task.random=false"}

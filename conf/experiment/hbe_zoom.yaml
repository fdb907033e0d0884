title: "Hyperprior estimator, Table I: zoom by 2 (the paper uses extracts that it does not name)"
settings: data.grey=true task=upscale task.antialias=false data.crop=256
only: []  # Pictures to keep; empty means all.
columns:
  "HBE": "method=hbe"
  "PLE": "method=ple"
  "first guess": "method=first_guess"
  "Lanczos": "method=lanczos"
rows:
  - {picture: barbara, published: [38.17, 37.11, null, 28.01]}
  - {picture: boat, published: [32.35, 31.96, null, 29.60]}

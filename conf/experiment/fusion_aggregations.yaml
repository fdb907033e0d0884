title: "Patch fusion: aggregations at sigma 30"
settings: data.grey=true task.sigma=30
only: []  # Pictures to keep; empty means all.
columns:
  "uniform": "aggregation=uniform"
  "weighted": "aggregation=weighted"
  "lambda = d": "aggregation=fusion"
  "lambda = 10 d": "aggregation=fusion-10d"
rows:
  - {picture: lena, label: "NL-Bayes", settings: "method=nl_bayes", published: [30.58, 30.49, 30.28, 30.66]}
  - {picture: barbara, label: "NL-Bayes", settings: "method=nl_bayes", published: [28.99, 28.94, 28.83, 29.04]}
  - picture: lena
    label: EPLL
    settings: "method=epll"
    published: [30.69, 30.42, 29.88, 30.71]
    columns:
      "uniform": "aggregation=uniform method.iterations=1 method.stride=2"
      "weighted": "aggregation=weighted method.iterations=1 method.stride=2"
      "lambda = d": "aggregation=fusion method.iterations=1 method.stride=2"
      "iterated": "aggregation=uniform"
  - picture: barbara
    label: EPLL
    settings: "method=epll"
    published: [26.56, 26.18, 25.45, 27.55]
    columns:
      "uniform": "aggregation=uniform method.iterations=1 method.stride=2"
      "weighted": "aggregation=weighted method.iterations=1 method.stride=2"
      "lambda = d": "aggregation=fusion method.iterations=1 method.stride=2"
      "iterated": "aggregation=uniform"
  - {picture: lena, label: "HDMI", settings: "method=hdmi", published: [31.12, 31.10, 28.16, 29.96]}
  - {picture: barbara, label: "HDMI", settings: "method=hdmi", published: [29.55, 29.54, 25.57, 28.72]}

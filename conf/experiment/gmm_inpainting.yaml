title: "Gaussian mixtures, Table 2: inpainting"
settings: data.grey=true method=gmm task=inpaint
only: []  # Pictures to keep; empty means all.
columns:
  "80% kept": "task.missing=0.2"
  "50% kept": "task.missing=0.5"
  "20% kept": "task.missing=0.8"
rows:
  - {picture: lena, published: [41.98, 37.57, 31.78]}
  - {picture: cameraman, published: [35.03, 29.36, 24.25]}
  - {picture: house, published: [45.39, 39.42, 32.05]}
  - {picture: barbara256, published: [44.56, 37.15, 28.41]}
  - {picture: lena, label: "first guess", settings: "method=first_guess"}
  - {picture: cameraman, label: "first guess", settings: "method=first_guess"}
  - {picture: house, label: "first guess", settings: "method=first_guess"}
  - {picture: barbara256, label: "first guess", settings: "method=first_guess"}

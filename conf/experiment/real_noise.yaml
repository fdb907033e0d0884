# It needs pip install bm3d.
# A row's sigma serves only the last column. It is bm3d's best against the truths, within 15%.
title: Real captures, blind
settings: data=pairs data.crop=512 metrics=[psnr,coverage]
only: []  # Rows to keep; empty means all.
columns:
  "the input": "method=unchanged"
  "fast": "method.quality=fast"
  "balanced": "method.quality=balanced"
  "bm3d, sigma estimated": "method=bm3d"
  "bm3d, best sigma": "method=bm3d method.sigma=${task.sigma}"
rows:
  - {label: phones, settings: "data.folder=phone_noise task.sigma=66"}
  - {label: cameras at high ISO, settings: "data.folder=camera_noise task.sigma=19"}
  - {label: camera JPEGs, settings: "data.folder=camera_jpeg task.sigma=12"}
  - {label: microscopes, settings: "data.folder=microscopy task.sigma=35"}

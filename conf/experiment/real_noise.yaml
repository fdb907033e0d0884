# It needs pip install bm3d.
# Each set's best sigma was found against its truths, in steps of 30%.
title: Real captures, blind
settings: data=pairs data.crop=512 metrics=[psnr,coverage]
only: []  # Rows to keep; empty means all.
columns:
  "the input": "method=unchanged"
  "fast": "method.quality=fast"
  "balanced": "method.quality=balanced"
  "bm3d, sigma estimated": "method=bm3d"
rows:
  - {label: phones, settings: "data.folder=phone_noise"}
  - label: phones
    settings: data.folder=phone_noise
    columns: {"bm3d, best sigma": "method=bm3d method.sigma=66"}
  - {label: cameras at high ISO, settings: "data.folder=camera_noise"}
  - label: cameras at high ISO
    settings: data.folder=camera_noise
    columns: {"bm3d, best sigma": "method=bm3d method.sigma=19"}
  - {label: camera JPEGs, settings: "data.folder=camera_jpeg"}
  - label: camera JPEGs
    settings: data.folder=camera_jpeg
    columns: {"bm3d, best sigma": "method=bm3d method.sigma=12"}
  - {label: microscopes, settings: "data.folder=microscopy"}
  - label: microscopes
    settings: data.folder=microscopy
    columns: {"bm3d, best sigma": "method=bm3d method.sigma=35"}

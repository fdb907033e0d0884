title: True values inside the 90% intervals, on Set12
settings: data.folder=set12 seeding=position metrics=[psnr,coverage,light]
only: []  # Rows to keep; empty means all.
columns:
  "balanced": ""
rows:
  - {label: denoising, settings: "task=denoise"}
  - {label: inpainting, settings: "task=inpaint task.missing=0.5 task.sigma=5"}
  - {label: deblurring, settings: "task=deblur"}

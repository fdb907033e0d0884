name: torchpatch
display_name: torchpatch
categories: ["Image Processing"]
contributions:
  commands:
    - id: torchpatch.restore
      title: Denoise, deblur or inpaint a layer
      python_name: torchpatch.napari.widget:RestoreWidget
  widgets:
    - command: torchpatch.restore
      display_name: Restore

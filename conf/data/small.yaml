# Grey central crops, for a quick look.
grey: true
crop: 128

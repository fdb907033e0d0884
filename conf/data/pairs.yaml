# Real captures in data.root, with their truths. clean=null scores them without any.
root: ???
noisy: "*_real.*"
clean: "*_mean.*"

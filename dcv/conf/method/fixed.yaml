name: fixed
measurements: null  # a subset, by name
H: null             # a row for each CV; the first column multiplies 1

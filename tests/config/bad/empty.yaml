# the config is empty; it needs `streams`

# this is not a config: a config is a YAML mapping with the key `streams`
time,level
1,2

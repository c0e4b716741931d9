# line 2: streams.b.b: is nested more than 32 deep
streams: &a {b: *a}

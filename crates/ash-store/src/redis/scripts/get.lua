-- A script, because a Cluster client may send a plain GET to a replica that lags.
return redis.call('GET', KEYS[1])

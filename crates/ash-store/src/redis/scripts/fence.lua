-- The failover fence. ARGV[1] is 1 if it is on.
local fenced = ARGV[1] == '1'

-- Changes on every restart, promotion and fail-back: whenever writes may have been lost.
local function replid()
  return assert(string.match(redis.call('INFO', 'replication'), 'master_replid:(%x+)'))
end

-- The Node SDK's records name no primary, so the fence cannot judge them.
local function is_from_another_primary(record)
  return fenced and type(record.replid) == 'string' and record.replid ~= replid()
end

return (not fenced or pcall(replid)) and 1 or 0

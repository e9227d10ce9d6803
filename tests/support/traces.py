"""A trace as plain rows."""


def rows_of(trace):
    sizes = trace.object_sizes()
    columns = zip(trace.time, trace.user, trace.object, strict=True)
    return [(time, trace.users[user], trace.objects[name], sizes[name]) for time, user, name in columns]

import os
OFF = set(os.environ.get("OFF", "").split(","))
def ON(name):
    return name not in OFF

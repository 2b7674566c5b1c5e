def check_readings(*args):
    pass

"""What minutes to weeks of data say of each setting.

Each topic turns a segment of signals into a little evidence, which is stored. Its pool takes that
evidence in order of time, and keeps an assessment of each setting.
"""

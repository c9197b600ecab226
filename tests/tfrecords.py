"""TFRecord files in protobuf's wire format, since TensorFlow takes seconds to load."""

import struct

import google_crc32c


def varint(number):
    number %= 2**64
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number, data):
    return bytes([number << 3 | 2]) + varint(len(data)) + data


def feature(value):
    values = value if isinstance(value, list) else [value]
    if all(isinstance(each, int) for each in values):
        return field(3, field(1, b"".join(map(varint, values))))
    if isinstance(values[0], float):
        return field(2, field(1, struct.pack(f"<{len(values)}f", *values)))
    texts = [each.encode() if isinstance(each, str) else each for each in values]
    return field(1, b"".join(field(1, text) for text in texts))


def entries(named):
    return b"".join(field(1, field(1, name.encode()) + field(2, data)) for name, data in named.items())


def example(record):
    return field(1, entries({name: feature(value) for name, value in record.items()}))


def sequence_example(context, steps):
    lists = {name: b"".join(field(1, feature(step)) for step in each) for name, each in steps.items()}
    return example(context) + field(2, entries(lists))


def checked(data):
    crc = google_crc32c.value(data)
    return data + struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) % 2**32)


def tfrecord(records):
    encoded = [record if isinstance(record, bytes) else example(record) for record in records]
    return b"".join(checked(struct.pack("<Q", len(data))) + checked(data) for data in encoded)

/* The container: safetensors, with a kind, a version and a checksum. See storage/tensor_file.py. */
#ifndef DIFFAEC_TENSOR_FILE_H
#define DIFFAEC_TENSOR_FILE_H

#include <stdlib.h>

#include "../grid.h"
#include "json.h"

enum { FORMAT_VERSION = 1, MOST_TENSORS = 256, LONGEST_HEADER = 4096 };

typedef struct {
    Text name;
    const unsigned char *bytes;
    size_t size, count;
    int width; /* of a number, in bytes */
    double shape[3];
} Tensor;

typedef struct {
    Tensor tensors[MOST_TENSORS];
    int count;
    char header_text[LONGEST_HEADER];
    Text header;
} TensorFile;

static uint64_t little_endian(const unsigned char *bytes, int width) {
    uint64_t value = 0;
    COUNT (i, width) value |= (uint64_t)bytes[i] << 8 * i;
    return value;
}

static float element(const Tensor *tensor, size_t index) {
    uint64_t bits = little_endian(tensor->bytes + index * tensor->width, tensor->width);
    union {
        uint64_t bits;
        double value;
    } wide = {bits};
    union {
        uint32_t bits;
        float value;
    } single = {(uint32_t)bits};
    if (tensor->width == 8) return fabs(wide.value) < 1e38 ? (float)wide.value : NAN;
    if (tensor->width == 4) return single.value;
    int exponent = bits >> 10 & 31, mantissa = bits & 1023;
    float size = exponent ? (float)(mantissa + 1024) * (1 << (exponent - 1)) : (float)mantissa;
    return exponent == 31 ? NAN : (bits >> 15 ? -size : size) / (1 << 24);
}

static int read_tensor(Tensor *tensor, Text entry, const unsigned char *data, size_t size) {
    Text type = inside(member(entry, "dtype"), '"'), shape = inside(member(entry, "shape"), '[');
    Text offsets = inside(member(entry, "data_offsets"), '[');
    tensor->width = equals(type, "F16") ? 2 : equals(type, "F32") ? 4 : equals(type, "F64") ? 8 : 0;
    double count = 1, start = number(next_value(&offsets)), end = number(next_value(&offsets));
    COUNT (i, 3) {
        Text length = next_value(&shape);
        count *= tensor->shape[i] = present(length) ? floor(number(length)) : 1;
    }
    if (!tensor->width || present(next_value(&shape)) || start != floor(start)) return 0;
    if (!(count >= 1 && end <= (double)size && end - start == count * tensor->width)) return 0;
    tensor->bytes = data + (size_t)start, tensor->count = (size_t)count, tensor->size = tensor->count * tensor->width;
    return 1;
}

static int by_name(const void *first, const void *second) {
    Text a = ((const Tensor *)first)->name, b = ((const Tensor *)second)->name;
    ptrdiff_t a_length = a.end - a.start, b_length = b.end - b.start;
    int order = memcmp(a.start, b.start, a_length < b_length ? a_length : b_length);
    return order ? order : (a_length > b_length) - (a_length < b_length);
}

/* CRC-32 of the tensors' bytes, in the order of their names. */
static int matches_checksum(TensorFile *file, Text expected) {
    uint32_t table[256], crc = 0xffffffff;
    COUNT (byte, 256) {
        table[byte] = byte;
        COUNT (bit, 8) table[byte] = table[byte] >> 1 ^ (table[byte] & 1 ? 0xedb88320 : 0);
    }
    qsort(file->tensors, file->count, sizeof(Tensor), by_name);
    COUNT (index, file->count) {
        const Tensor *tensor = &file->tensors[index];
        for (size_t i = 0; i < tensor->size; i++) crc = crc >> 8 ^ table[(crc ^ tensor->bytes[i]) & 255];
    }
    char digits[9] = {0};
    COUNT (i, 8) digits[i] = "0123456789abcdef"[~crc >> (28 - 4 * i) & 15];
    return equals(expected, digits);
}

/* Returns why the bytes are refused, or NULL. */
static const char *read_tensor_file(TensorFile *file, const unsigned char *bytes, size_t size) {
    const char *damaged = "is damaged, or is not a diffaec model";
    if (size < 8 || little_endian(bytes, 8) > size - 8) return damaged;
    size_t length = (size_t)little_endian(bytes, 8);
    Text text = {(const char *)bytes + 8, (const char *)bytes + 8 + length};
    Text index = next_value(&text), metadata = member(index, "__metadata__");
    if (!equals(member(metadata, "kind"), "\"diffaec model\"")) return damaged;
    double version = number(inside(member(metadata, "format_version"), '"'));
    if (version != FORMAT_VERSION) return version > FORMAT_VERSION ? "has a newer format version" : damaged;

    Text escaped = inside(member(metadata, "header"), '"');
    char *end = file->header_text;
    for (; present(escaped) && end < file->header_text + LONGEST_HEADER; escaped.start++)
        if (*escaped.start != '\\') *end++ = *escaped.start;
    file->header = (Text){file->header_text, end};

    file->count = 0;
    for (Text rest = inside(index, '{'), key; present(key = inside(next_value(&rest), '"'));) {
        Text entry = next_value(&rest);
        if (equals(key, "__metadata__")) continue;
        Tensor *tensor = &file->tensors[file->count];
        if (file->count == MOST_TENSORS || !read_tensor(tensor, entry, bytes + 8 + length, size - 8 - length))
            return damaged;
        tensor->name = key, file->count++;
    }
    if (!matches_checksum(file, inside(member(metadata, "checksum"), '"')))
        return "is damaged: its tensors do not match their checksum";
    return NULL;
}

#endif

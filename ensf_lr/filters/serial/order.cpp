// As _colours in order.py. Observation k touches the `columns` from `starts[k]` on.
extern "C" void colour(const int32_t* starts, const int32_t* columns, int64_t count, int64_t width,
                       int64_t* colours) {
    for (int64_t k = 0; k < count; k++) colours[k] = -1;
    for (int64_t first = 0, waiting = count; waiting; first += 64) {
        Scratch<uint64_t> taken(width);
        for (int64_t k = 0; k < count; k++) {
            if (colours[k] >= 0) continue;
            uint64_t free = ~uint64_t(0);
            for (int32_t e = starts[k]; e < starts[k + 1]; e++) free &= ~taken[columns[e]];
            if (!free) continue;
            for (int32_t e = starts[k]; e < starts[k + 1]; e++) taken[columns[e]] |= free & -free;
            colours[k] = first + __builtin_ctzll(free), waiting--;
        }
    }
}

// SQL Server's hash of an index key: CRC-64/WE over the columns' bytes, cut to the 48 bits that it prints.
#pragma once

#include <array>
#include <cstdint>

namespace mssql_locks {

namespace detail {

using CrcTable = std::array<std::uint64_t, 256>;

// Table n gives the effect of a byte that n more bytes follow, so that a column's bytes are taken independently.
extern const std::array<CrcTable, 8> kCrcTables;

} // namespace detail

class KeyHasher {
public:
    // Adds the lowest `Bytes` bytes of a value, least significant first.
    template <unsigned Bytes>
    void add(std::uint64_t value) {
        static_assert(Bytes >= 1 && Bytes <= 8);
        const std::uint64_t input = __builtin_bswap64(crc_) ^ value;
        std::uint64_t next = crc_ << (8 * Bytes - 1) << 1;
#pragma GCC unroll 8
        for (unsigned i = 0; i < Bytes; ++i)
            next ^= detail::kCrcTables[Bytes - 1 - i][(input >> (8 * i)) & 0xFF];
        crc_ = next;
    }

    // A NULL stands as its column's position, counted from 1.
    void add_null(unsigned position) {
        add<2>(position);
    }

    std::uint64_t crc() const {
        return ~crc_;
    }

    // The CRC's bytes 4, 5, 0, 1, 2, 3, so that the number prints in hexadecimal as SQL Server's description does.
    std::uint64_t hash() const {
        const std::uint64_t reversed = __builtin_bswap64(crc());
        return ((reversed & 0xFFFF0000) << 16) | (reversed >> 32);
    }

private:
    std::uint64_t crc_ = ~std::uint64_t{0};
};

} // namespace mssql_locks

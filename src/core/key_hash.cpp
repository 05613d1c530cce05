#include "mssql_locks/core/key_hash.hpp"

namespace mssql_locks::detail {

namespace {

constexpr std::uint64_t kPolynomial = 0x42F0E1EBA9EA3693;

constexpr std::array<CrcTable, 8> derive_crc_tables() {
    std::array<CrcTable, 8> tables{};
    for (std::size_t byte = 0; byte < tables[0].size(); ++byte) {
        std::uint64_t crc = std::uint64_t{byte} << 56;
        for (CrcTable& table : tables) {
            for (int bit = 0; bit < 8; ++bit)
                crc = (crc << 1) ^ ((crc >> 63) != 0 ? kPolynomial : 0);
            table[byte] = crc;
        }
    }
    return tables;
}

} // namespace

constexpr std::array<CrcTable, 8> kCrcTables = derive_crc_tables();

} // namespace mssql_locks::detail

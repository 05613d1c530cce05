// A libFuzzer target for the hint parser: "make fuzz".
#include "../core/hint_invariants.hpp"

#include <cstdio>
#include <cstdlib>

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
    if (const char* rule = mssql_locks::hint_rules::rule_broken_by({reinterpret_cast<const char*>(data), size})) {
        std::fprintf(stderr, "broken rule: %s\n", rule);
        std::abort();
    }
    return 0;
}

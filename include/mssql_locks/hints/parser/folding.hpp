// Blanks and brackets as word processors and input methods type them.
#pragma once

#include <cstddef>

namespace mssql_locks {

// Rewrites UTF-8 as if its blanks, brackets and commas had been typed in ASCII, and without what has no width. Quoted
// names and invalid bytes stay as they are. Returns the new size, which is no larger.
std::size_t fold_to_ascii(char* text, std::size_t size);

} // namespace mssql_locks

// A deadlock or a block as a document. Everything here takes and returns UTF-8.
#pragma once

#include "mssql_locks/monitor/deadlock_report.hpp"

namespace mssql_locks {

// SQL Server's xml_deadlock_report.
const char* deadlock_xml(const Deadlock& deadlock);

// The same inside its Extended Event.
const char* deadlock_event_xml(const Deadlock& deadlock);

// SQL Server's blocked-process-report.
const char* blocked_process_xml(const Block& block);

// For Graphviz.
const char* deadlock_graph(const Deadlock& deadlock);

// Appends one character so that it stays text in XML and, apart from the backslash, in a DOT string. Returns its
// length.
std::size_t append_escaped(StringInfo out, const char* character);

const char* isolation_name(IsolationLevel level);

} // namespace mssql_locks

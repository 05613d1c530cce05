#include "mssql_locks/backend/locking_options.hpp"

#include "mssql_locks/backend/fence.hpp"
#include "mssql_locks/core/words.hpp"

namespace mssql_locks {

namespace {

constexpr std::array<const char*, 3> kEscalationNames = {"TABLE", "AUTO", "DISABLE"};
constexpr int kTableArguments = 2;
constexpr int kIndexArguments = 4;

String* word(const char* text) {
    return makeString(pstrdup(text));
}

String* truth(bool value) {
    return word(value ? "true" : "false");
}

} // namespace

IndexOptions* LockingOptions::of_index(const char* name) const {
    ListCell* cell = nullptr;
    foreach (cell, indexes) {
        if (auto* index = static_cast<IndexOptions*>(lfirst(cell)); strcmp(index->name, name) == 0)
            return index;
    }
    return nullptr;
}

const char* escalation_name(Escalation escalation) {
    return kEscalationNames[static_cast<std::size_t>(escalation)];
}

std::optional<Escalation> parse_escalation(std::string_view text) {
    return find_word<Escalation>(kEscalationNames, text);
}

List* guard_arguments(const LockingOptions& options) {
    List* arguments = list_make2(word(escalation_name(options.escalation)), truth(options.table_lock_on_bulk_load));
    ListCell* cell = nullptr;
    foreach (cell, options.indexes) {
        const auto* index = static_cast<IndexOptions*>(lfirst(cell));
        arguments = list_concat(arguments, list_make4(word(index->name), truth(index->is_clustered),
                                                      truth(index->allows.rows), truth(index->allows.pages)));
    }
    return arguments;
}

std::optional<LockingOptions> parse_guard_arguments(const List* arguments) {
    const auto text_at = [arguments](int position) { return strVal(list_nth(arguments, position)); };
    const int count = list_length(arguments);
    LockingOptions options;
    const std::optional<Escalation> escalation = count >= 1 ? parse_escalation(text_at(0)) : options.escalation;
    if (!escalation || (count >= kTableArguments && (!parse_bool(text_at(1), &options.table_lock_on_bulk_load) ||
                                                     (count - kTableArguments) % kIndexArguments != 0)))
        return std::nullopt;
    options.escalation = *escalation;

    bool has_clustered = false;
    for (int first = kTableArguments; first < count; first += kIndexArguments) {
        auto* index = make_in_context<IndexOptions>(text_at(first), false, Granularities{});
        if (options.of_index(index->name) != nullptr || !parse_bool(text_at(first + 1), &index->is_clustered) ||
            !parse_bool(text_at(first + 2), &index->allows.rows) ||
            !parse_bool(text_at(first + 3), &index->allows.pages) ||
            (index->is_clustered && std::exchange(has_clustered, true)))
            return std::nullopt;
        options.indexes = lappend(options.indexes, index);
    }
    return options;
}

} // namespace mssql_locks

// PostgreSQL keeps no stack of routines but the callbacks that write an error's CONTEXT, so each is asked what it is.
#include "mssql_locks/monitor/call_stacks.hpp"

#include "mssql_locks/backend/bound_sessions.hpp"
#include "mssql_locks/backend/encodings.hpp"

#include <clocale>
#include <dlfcn.h>

extern "C" {
#include "plpgsql.h"
#include "storage/spin.h"
}

namespace mssql_locks {

namespace {

struct StoredFrame {
    Oid routine;
    int line;
    NameData name; // unless the routine is known
    std::array<char, 312> statement;
};

struct StoredStack {
    Oid database;
    std::size_t count;
    std::array<StoredFrame, std::tuple_size_v<CallStack>> frames;
};

struct SharedStack {
    slock_t mutex;
    StoredStack stack;
};

SharedStack* stacks = nullptr;

std::size_t region_size() {
    return MaxBackends * sizeof(SharedStack);
}

void attach_region(void* memory, bool is_new) {
    stacks = static_cast<SharedStack*>(memory);
    for (int session = 0; is_new && session < MaxBackends; ++session)
        SpinLockInit(&(new (&stacks[session]) SharedStack{})->mutex);
}

void copy_stack(StoredStack& to, const StoredStack& from) {
    to.database = from.database;
    to.count = from.count;
    std::copy_n(from.frames.begin(), from.count, to.frames.begin());
}

// In English, whatever lc_messages says. One callback at a time, so that no user's text can pass for another's.
std::string_view context_of(const ErrorContextCallback& entry) {
    static locale_t untranslated = newlocale(LC_ALL_MASK, "C", nullptr);
    ErrorContextCallback alone{nullptr, entry.callback, entry.arg};
    ErrorContextCallback* whole = std::exchange(error_context_stack, &alone);
    locale_t usual = uselocale(untranslated);
    const char* volatile text = nullptr;
    PG_TRY();
    { text = GetErrorContextStack(); }
    PG_FINALLY();
    { uselocale(usual); }
    PG_END_TRY();
    error_context_stack = whole;
    return text == nullptr ? "" : text;
}

bool take_prefix(std::string_view& text, std::string_view prefix) {
    if (text.substr(0, prefix.size()) != prefix)
        return false;
    text.remove_prefix(prefix.size());
    return true;
}

// Null unless it is the callback of a running PL/pgSQL routine, whose address is private to that library.
const PLpgSQL_execstate* plpgsql_state_of(const ErrorContextCallback& entry) {
    static void (*known)(void*) = nullptr;
    if (known == nullptr) {
        std::string_view text = context_of(entry);
        Dl_info library{};
        if (take_prefix(text, "PL/pgSQL function ") && dladdr(reinterpret_cast<void*>(entry.callback), &library) != 0 &&
            strstr(library.dli_fname, "/plpgsql.") != nullptr)
            known = entry.callback;
    }
    return entry.callback == known ? static_cast<const PLpgSQL_execstate*>(entry.arg) : nullptr;
}

void store_text(char* room, std::size_t size, std::string_view text) {
    text = clip_text(text, GetDatabaseEncoding(), size - 1);
    room[text.copy(room, text.size())] = '\0';
}

void read_stack(StoredStack& stack) {
    std::string_view statement; // that the next routine runs
    for (const ErrorContextCallback* entry = error_context_stack; entry != nullptr && stack.count < stack.frames.size();
         entry = entry->previous) {
        StoredFrame frame{};
        if (const PLpgSQL_execstate* state = plpgsql_state_of(*entry)) {
            frame.routine = state->func->fn_oid;
            frame.line = state->err_stmt != nullptr ? state->err_stmt->lineno : 0;
            strlcpy(NameStr(frame.name), "adhoc", NAMEDATALEN); // a DO block
        } else if (std::string_view text = context_of(*entry); take_prefix(text, "SQL function \"")) {
            store_text(NameStr(frame.name), NAMEDATALEN, text.substr(0, text.rfind('"')));
            if (text.remove_prefix(text.rfind('"') + 1); take_prefix(text, " statement "))
                frame.line = static_cast<int>(strtol(text.data(), nullptr, 10));
        } else {
            if (take_prefix(text, "SQL statement \"") || take_prefix(text, "SQL expression \"") ||
                take_prefix(text, "PL/pgSQL expression \"") || take_prefix(text, "PL/pgSQL assignment \""))
                statement = text.substr(0, text.rfind('"'));
            continue;
        }
        store_text(frame.statement.data(), frame.statement.size(), without_bind_token(std::exchange(statement, "")));
        stack.frames[stack.count++] = frame;
    }
}

const char* name_of(const StoredFrame& frame, Oid database) {
    if (!OidIsValid(frame.routine))
        return to_local(NameStr(frame.name), encoding_of_database(database));
    const char* name = database == MyDatabaseId ? get_func_name(frame.routine) : nullptr;
    const char* schema = name != nullptr ? get_namespace_name(get_func_namespace(frame.routine)) : nullptr;
    return schema == nullptr ? "unknown" : psprintf("%s.%s.%s", get_database_name(database), schema, name);
}

} // namespace

const SharedRegion kCallStacksRegion{"mssql_locks call stacks", region_size, attach_region};

void publish_call_stack() {
    StoredStack stack; // NOLINT(cppcoreguidelines-pro-type-member-init): only `count` frames are read
    stack.database = MyDatabaseId;
    stack.count = 0;
    if (error_context_stack != nullptr) {
        MemoryContext scratch = AllocSetContextCreate(CurrentMemoryContext, "mssql_locks stack", ALLOCSET_SMALL_SIZES);
        MemoryContext outer = MemoryContextSwitchTo(scratch);
        read_stack(stack);
        MemoryContextSwitchTo(outer);
        MemoryContextDelete(scratch);
    }
    SharedStack& own = stacks[session_of(MyProc)];
    SpinLockAcquire(&own.mutex);
    copy_stack(own.stack, stack);
    SpinLockRelease(&own.mutex);
}

CallStack call_stack_of(SessionId session) {
    StoredStack stack{};
    SpinLockAcquire(&stacks[session].mutex);
    copy_stack(stack, stacks[session].stack);
    SpinLockRelease(&stacks[session].mutex);

    CallStack frames;
    for (std::size_t i = 0; i < stack.count; ++i) {
        const StoredFrame& frame = stack.frames[i];
        frames[i] = {name_of(frame, stack.database), frame.routine, frame.line,
                     to_local(frame.statement.data(), encoding_of_database(stack.database))};
    }
    return frames;
}

} // namespace mssql_locks

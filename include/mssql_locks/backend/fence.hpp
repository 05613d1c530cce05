// The one fence between PostgreSQL's longjmp and C++.
//
// Outside the fence, code keeps only trivially destructible objects on its stack (`make lint` checks), so it may call
// PostgreSQL and raise errors freely; they travel as they always do, SQLSTATE and all. Inside, the core may have
// destructors pending and may throw, and calls nothing of PostgreSQL's that can raise an error.
#pragma once

#include "mssql_locks/backend/postgres.hpp"

#include <new>
#include <type_traits>

namespace mssql_locks {

// Runs C++ that may throw. The error is raised after the handler has ended, when there is nothing left to unwind.
template <class Body>
auto fenced(Body body) -> decltype(body()) {
    static_assert(std::is_trivially_destructible_v<Body>);
    int sqlstate = ERRCODE_INTERNAL_ERROR;
    std::array<char, 128> message; // NOLINT(cppcoreguidelines-pro-type-member-init): every handler fills it
    try {
        return body();
    } catch (const std::bad_alloc&) {
        sqlstate = ERRCODE_OUT_OF_MEMORY;
        strlcpy(message.data(), "out of memory", message.size());
    } catch (const std::exception& exception) {
        strlcpy(message.data(), exception.what(), message.size());
    } catch (...) {
        strlcpy(message.data(), "unknown exception", message.size());
    }
    ereport(ERROR, errcode(sqlstate), errmsg("%s in mssql_locks", message.data()));
}

// Constructs an object that lives as long as the current memory context, which will run no destructor.
template <class Object, class... Arguments>
Object* make_in_context(Arguments&&... arguments) {
    static_assert(std::is_trivially_destructible_v<Object> && alignof(Object) <= MAXIMUM_ALIGNOF);
    return new (palloc(sizeof(Object))) Object{std::forward<Arguments>(arguments)...};
}

template <class Element>
Element* allocate_array(std::size_t count) {
    static_assert(std::is_trivially_copyable_v<Element> && alignof(Element) <= MAXIMUM_ALIGNOF);
    // NOLINTNEXTLINE(bugprone-sizeof-expression): an element may well be a pointer
    return static_cast<Element*>(palloc_extended(mul_size(count, sizeof(Element)), MCXT_ALLOC_HUGE | MCXT_ALLOC_ZERO));
}

// A growing array for use outside the fence. It is freed with the memory context in which it first grew.
template <class Element>
class ContextArray {
public:
    Element& push_back(const Element& element) {
        if (size_ == capacity_) {
            const std::size_t capacity = std::max<std::size_t>(2 * capacity_, 8);
            // NOLINTNEXTLINE(bugprone-sizeof-expression): an element may well be a pointer
            const std::size_t bytes = mul_size(capacity, sizeof(Element));
            elements_ = elements_ == nullptr ? allocate_array<Element>(capacity)
                                             : static_cast<Element*>(repalloc_huge(elements_, bytes));
            capacity_ = capacity;
        }
        return elements_[size_++] = element;
    }

    void truncate(std::size_t size) { size_ = size; }
    void clear() { size_ = 0; }
    bool empty() const { return size_ == 0; }
    std::size_t size() const { return size_; }
    Element* begin() const { return elements_; }
    Element* end() const { return elements_ + size_; }
    Element& operator[](std::size_t position) const { return elements_[position]; }

private:
    Element* elements_ = nullptr;
    std::size_t size_ = 0;
    std::size_t capacity_ = 0;
};

} // namespace mssql_locks

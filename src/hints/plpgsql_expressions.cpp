#include "mssql_locks/hints/plpgsql_expressions.hpp"

namespace mssql_locks {

namespace {

// A list, and what its elements are.
template <class Element>
struct ListOf {
    const List* elements;
};

using Statements = ListOf<PLpgSQL_stmt>;
using Expressions = ListOf<PLpgSQL_expr>;

class Collector {
public:
    explicit Collector(const PLpgSQL_function& function) : function_(function) { add(function.action); }

    const ContextArray<const PLpgSQL_expr*>& found() const { return found_; }

private:
    template <class... Parts>
    void add_all(Parts... parts) {
        (add(parts), ...);
    }

    template <class Element>
    void add(ListOf<Element> list) {
        ListCell* cell = nullptr;
        foreach (cell, list.elements)
            add(static_cast<const Element*>(lfirst(cell)));
    }

    void add(const PLpgSQL_expr* expression) {
        if (expression != nullptr)
            found_.push_back(expression);
    }

    void add(const PLpgSQL_if_elsif* branch) { add_all(branch->cond, Statements{branch->stmts}); }
    void add(const PLpgSQL_case_when* branch) { add_all(branch->expr, Statements{branch->stmts}); }
    void add(const PLpgSQL_exception* handler) { add(Statements{handler->action}); }
    void add(const PLpgSQL_raise_option* option) { add(option->expr); }

    void add(const PLpgSQL_datum* variable) {
        if (variable->dtype == PLPGSQL_DTYPE_VAR || variable->dtype == PLPGSQL_DTYPE_REC)
            add(reinterpret_cast<const PLpgSQL_variable*>(variable)->default_val);
        if (variable->dtype == PLPGSQL_DTYPE_VAR)
            add(reinterpret_cast<const PLpgSQL_var*>(variable)->cursor_explicit_expr);
    }

    void add(const PLpgSQL_stmt_block* block) {
        std::for_each_n(block->initvarnos, block->n_initvars, [this](int number) { add(function_.datums[number]); });
        add(Statements{block->body});
        if (block->exceptions != nullptr)
            add(ListOf<PLpgSQL_exception>{block->exceptions->exc_list});
    }

    void add(const PLpgSQL_stmt_if* it) {
        add_all(it->cond, Statements{it->then_body}, ListOf<PLpgSQL_if_elsif>{it->elsif_list},
                Statements{it->else_body});
    }

    void add(const PLpgSQL_stmt_case* it) {
        add_all(it->t_expr, ListOf<PLpgSQL_case_when>{it->case_when_list}, Statements{it->else_stmts});
    }

    void add(const PLpgSQL_stmt_raise* it) {
        add_all(Expressions{it->params}, ListOf<PLpgSQL_raise_option>{it->options});
    }

    void add(const PLpgSQL_stmt_assign* it) { add(it->expr); }
    void add(const PLpgSQL_stmt_loop* it) { add(Statements{it->body}); }
    void add(const PLpgSQL_stmt_while* it) { add_all(it->cond, Statements{it->body}); }
    void add(const PLpgSQL_stmt_fori* it) { add_all(it->lower, it->upper, it->step, Statements{it->body}); }
    void add(const PLpgSQL_stmt_fors* it) { add_all(it->query, Statements{it->body}); }
    void add(const PLpgSQL_stmt_forc* it) { add_all(it->argquery, Statements{it->body}); }
    void add(const PLpgSQL_stmt_foreach_a* it) { add_all(it->expr, Statements{it->body}); }
    void add(const PLpgSQL_stmt_exit* it) { add(it->cond); }
    void add(const PLpgSQL_stmt_return* it) { add(it->expr); }
    void add(const PLpgSQL_stmt_return_next* it) { add(it->expr); }
    void add(const PLpgSQL_stmt_return_query* it) { add_all(it->query, it->dynquery, Expressions{it->params}); }
    void add(const PLpgSQL_stmt_assert* it) { add_all(it->cond, it->message); }
    void add(const PLpgSQL_stmt_execsql* it) { add(it->sqlstmt); }
    void add(const PLpgSQL_stmt_dynexecute* it) { add_all(it->query, Expressions{it->params}); }
    void add(const PLpgSQL_stmt_dynfors* it) { add_all(it->query, Expressions{it->params}, Statements{it->body}); }
    void add(const PLpgSQL_stmt_open* it) { add_all(it->argquery, it->query, it->dynquery, Expressions{it->params}); }
    void add(const PLpgSQL_stmt_fetch* it) { add(it->expr); }
    void add(const PLpgSQL_stmt_perform* it) { add(it->expr); }
    void add(const PLpgSQL_stmt_call* it) { add(it->expr); }

    template <class Statement>
    void add_if(const PLpgSQL_stmt* statement, PLpgSQL_stmt_type type) {
        if (statement->cmd_type == type)
            add(reinterpret_cast<const Statement*>(statement));
    }

    // A hint in a kind of statement that is missing here is refused, since no piece of SQL accounts for it.
    void add(const PLpgSQL_stmt* statement) {
        check_stack_depth();
        add_if<PLpgSQL_stmt_block>(statement, PLPGSQL_STMT_BLOCK);
        add_if<PLpgSQL_stmt_assign>(statement, PLPGSQL_STMT_ASSIGN);
        add_if<PLpgSQL_stmt_if>(statement, PLPGSQL_STMT_IF);
        add_if<PLpgSQL_stmt_case>(statement, PLPGSQL_STMT_CASE);
        add_if<PLpgSQL_stmt_loop>(statement, PLPGSQL_STMT_LOOP);
        add_if<PLpgSQL_stmt_while>(statement, PLPGSQL_STMT_WHILE);
        add_if<PLpgSQL_stmt_fori>(statement, PLPGSQL_STMT_FORI);
        add_if<PLpgSQL_stmt_fors>(statement, PLPGSQL_STMT_FORS);
        add_if<PLpgSQL_stmt_forc>(statement, PLPGSQL_STMT_FORC);
        add_if<PLpgSQL_stmt_foreach_a>(statement, PLPGSQL_STMT_FOREACH_A);
        add_if<PLpgSQL_stmt_exit>(statement, PLPGSQL_STMT_EXIT);
        add_if<PLpgSQL_stmt_return>(statement, PLPGSQL_STMT_RETURN);
        add_if<PLpgSQL_stmt_return_next>(statement, PLPGSQL_STMT_RETURN_NEXT);
        add_if<PLpgSQL_stmt_return_query>(statement, PLPGSQL_STMT_RETURN_QUERY);
        add_if<PLpgSQL_stmt_raise>(statement, PLPGSQL_STMT_RAISE);
        add_if<PLpgSQL_stmt_assert>(statement, PLPGSQL_STMT_ASSERT);
        add_if<PLpgSQL_stmt_execsql>(statement, PLPGSQL_STMT_EXECSQL);
        add_if<PLpgSQL_stmt_dynexecute>(statement, PLPGSQL_STMT_DYNEXECUTE);
        add_if<PLpgSQL_stmt_dynfors>(statement, PLPGSQL_STMT_DYNFORS);
        add_if<PLpgSQL_stmt_open>(statement, PLPGSQL_STMT_OPEN);
        add_if<PLpgSQL_stmt_fetch>(statement, PLPGSQL_STMT_FETCH);
        add_if<PLpgSQL_stmt_perform>(statement, PLPGSQL_STMT_PERFORM);
        add_if<PLpgSQL_stmt_call>(statement, PLPGSQL_STMT_CALL);
    }

    const PLpgSQL_function& function_;
    ContextArray<const PLpgSQL_expr*> found_;
};

} // namespace

ContextArray<const PLpgSQL_expr*> expressions_of(const PLpgSQL_function& function) {
    return Collector(function).found();
}

} // namespace mssql_locks

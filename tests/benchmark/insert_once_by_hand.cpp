// Does what insert_once.cpp does, without jtx.

#include <SQLiteCpp/SQLiteCpp.h>

int main(int count, char** arguments) {
    if (count != 2) {
        return 2;
    }
    SQLite::Database database(arguments[1], SQLite::OPEN_READWRITE);
    database.exec("BEGIN IMMEDIATE; INSERT INTO orders(item) VALUES ('lamp'); COMMIT");
}

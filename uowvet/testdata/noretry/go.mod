module noretry.test

go 1.26.0

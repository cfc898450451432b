module kit.test/query

go 1.26.0

module app

go 1.26.0

require (
	kit.test/props v1.0.0
	kit.test/query v1.0.0
)

replace (
	kit.test/props => ./props
	kit.test/query => ./query
)
